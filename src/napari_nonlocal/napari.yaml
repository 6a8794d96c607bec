name: napari-nonlocal
display_name: Non-local denoising
categories: [Image Processing, Segmentation]
contributions:
  commands:
    - id: napari-nonlocal.denoise
      title: Denoise
      python_name: napari_nonlocal.widgets.denoise:DenoiseWidget
    - id: napari-nonlocal.nlm
      title: Non-local means
      python_name: napari_nonlocal.widgets.denoise:NonLocalMeansWidget
    - id: napari-nonlocal.snl
      title: Segmentation-guided (SNL)
      python_name: napari_nonlocal.widgets.denoise:SegmentationGuidedWidget
    - id: napari-nonlocal.tnl
      title: Transform-guided (TNL)
      python_name: napari_nonlocal.widgets.denoise:TransformGuidedWidget
    - id: napari-nonlocal.segmentation
      title: Chan-Vese segmentation
      python_name: napari_nonlocal.widgets.segmentation:SegmentationWidget
    - id: napari-nonlocal.noise
      title: Noise model
      python_name: napari_nonlocal.widgets.noise:NoiseWidget
    - id: napari-nonlocal.batch
      title: Batch
      python_name: napari_nonlocal.widgets.batch:BatchWidget
    - id: napari-nonlocal.read
      title: Open a denoised file
      python_name: napari_nonlocal.widgets.reader:get_reader
    - id: napari-nonlocal.cells
      title: Generate noisy cells
      python_name: napari_nonlocal.samples:cells_layers
    - id: napari-nonlocal.tissue
      title: Generate noisy tissue
      python_name: napari_nonlocal.samples:tissue_layers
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
  readers:
    - command: napari-nonlocal.read
      accepts_directories: true
      # napari picks readers by pattern alone; wider ones would put a dialog before every TIFF.
      filename_patterns: ["*denoised*.tif", "*denoised*.tiff", "*denoised*.zarr"]
  sample_data:
    - command: napari-nonlocal.cells
      key: cells
      display_name: Noisy cells (2D)
    - command: napari-nonlocal.tissue
      key: tissue
      display_name: Noisy tissue (3D, two channels)
