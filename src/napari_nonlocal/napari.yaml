name: napari-nonlocal
display_name: Non-local denoising
categories: [Image Processing, Segmentation]
contributions:
  commands:
    - id: napari-nonlocal.denoise
      title: Denoise
      python_name: napari_nonlocal.widgets:DenoiseWidget
    - id: napari-nonlocal.nlm
      title: Non-local means
      python_name: napari_nonlocal.widgets:NonLocalMeansWidget
    - id: napari-nonlocal.snl
      title: Segmentation-guided (SNL)
      python_name: napari_nonlocal.widgets:SegmentationGuidedWidget
    - id: napari-nonlocal.tnl
      title: Transform-guided (TNL)
      python_name: napari_nonlocal.widgets:TransformGuidedWidget
    - id: napari-nonlocal.segmentation
      title: Chan-Vese segmentation
      python_name: napari_nonlocal.widgets:SegmentationWidget
    - id: napari-nonlocal.noise
      title: Noise model
      python_name: napari_nonlocal.widgets:NoiseWidget
    - id: napari-nonlocal.check
      title: Check
      python_name: napari_nonlocal.widgets:CheckWidget
    - id: napari-nonlocal.batch
      title: Batch
      python_name: napari_nonlocal.widgets:BatchWidget
    - id: napari-nonlocal.read
      title: Open a microscopy image
      python_name: napari_nonlocal.widgets.reader:get_reader
    - id: napari-nonlocal.open_url
      title: Open OME-Zarr by URL…
      python_name: napari_nonlocal.widgets.reader:open_url
    - id: napari-nonlocal.write_ome_tiff
      title: Save as OME-TIFF
      python_name: napari_nonlocal.widgets.writer:write_ome_tiff
    - id: napari-nonlocal.write_ome_zarr
      title: Save as OME-Zarr
      python_name: napari_nonlocal.widgets.writer:write_ome_zarr
    - id: napari-nonlocal.write_imagej
      title: Save as ImageJ TIFF
      python_name: napari_nonlocal.widgets.writer:write_imagej
    - id: napari-nonlocal.cells
      title: Generate noisy cells
      python_name: napari_nonlocal.samples:cells_layers
    - id: napari-nonlocal.tissue
      title: Generate noisy tissue
      python_name: napari_nonlocal.samples:tissue_layers
    - id: napari-nonlocal.movie
      title: Generate a noisy movie
      python_name: napari_nonlocal.samples:movie_layers
  widgets:
    - command: napari-nonlocal.denoise
      display_name: Denoise
    - command: napari-nonlocal.nlm
      display_name: Non-local means
    - command: napari-nonlocal.snl
      display_name: Segmentation-guided (SNL)
    - command: napari-nonlocal.tnl
      display_name: Transform-guided (TNL)
    - command: napari-nonlocal.segmentation
      display_name: Chan-Vese segmentation
    - command: napari-nonlocal.noise
      display_name: Noise model
    - command: napari-nonlocal.check
      display_name: Check
    - command: napari-nonlocal.batch
      display_name: Batch
  menus:
    napari/layers/filter:
      - command: napari-nonlocal.denoise
      - command: napari-nonlocal.nlm
      - command: napari-nonlocal.snl
      - command: napari-nonlocal.tnl
      - command: napari-nonlocal.batch
    napari/layers/segment:
      - command: napari-nonlocal.segmentation
    napari/layers/measure:
      - command: napari-nonlocal.noise
      - command: napari-nonlocal.check
    napari/file/io_utilities:
      - command: napari-nonlocal.open_url
  readers:
    - command: napari-nonlocal.read
      accepts_directories: true
      # All TIFFs or none: napari remembers a choice of reader for the file extension.
      filename_patterns:
        ["*.nd2", "*.czi", "*.lif", "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.zarr", "*.zarr/*",
         "*.tif", "*.tiff", "*.btf", "*.tf8", "*.lsm", "*.stk", "*.ome", "*.h5", "*.hdf5", "*.hdf", "*.nwb"]
  # A wider choice of layers ranks after napari's own writer, which so keeps `layer.save("a.tif")`
  # and `layer.save("a")`.
  writers:
    - command: napari-nonlocal.write_ome_tiff
      display_name: OME-TIFF
      layer_types: ["image+", "labels*"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-nonlocal.write_ome_zarr
      display_name: OME-Zarr
      layer_types: ["image+", "labels*"]
      filename_extensions: [".ome.zarr", ".zarr"]
    - command: napari-nonlocal.write_imagej
      display_name: ImageJ TIFF
      layer_types: ["image+", "labels*"]
      filename_extensions: [".tif", ".tiff"]
  sample_data:
    - command: napari-nonlocal.cells
      key: cells
      display_name: Noisy cells (2D)
    - command: napari-nonlocal.tissue
      key: tissue
      display_name: Noisy tissue (3D, two channels)
    - command: napari-nonlocal.movie
      key: movie
      display_name: Firing neurons (movie)
