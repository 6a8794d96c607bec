# Zensical builds the manual from this file: `python dev.py docs`.
site_name: napari-nonlocal
site_description: Denoise microscopy images in napari, with no training and no GPU
site_dir: build/site
# Links name files, so the pages also open straight from a folder.
use_directory_urls: false
exclude_docs: "*.py"
watch: [src]

# A page that is missing here is still built, and found by the search.
nav:
  - Install: index.md
  - A first result: first-result.md
  - How-to guides:
      - A z-stack: how-to/z-stack.md
      - A movie: how-to/movie.md
      - Spots and puncta: how-to/spots.md
      - Colour and channels: how-to/colour.md
      - A folder: how-to/folder.md
      - A cluster: how-to/cluster.md
      - Calibrate a camera: how-to/calibrate.md
      - Another denoiser: how-to/other-denoiser.md
      - Fiji and ImageJ: how-to/fiji.md
  - Can I trust the result?:
      - Check a result: check.md
      - Effects on measurements: measurements.md
  - Reference:
      - The widgets: tutorial.md
      - Using the command line: command-line.md
      - Using Python: api.md
      - File formats: formats.md
      - Large data: large-data.md
      - Methods: methods.md
      - Movies and joint channels: movies.md
      - Noise models: noise.md
      - Command reference: reference/commands.md
      - Python reference: reference/python.md
  - Validation:
      - Benchmarks: benchmarks.md
      - Movie and channel benchmarks: benchmarks-movies.md
      - Reproducing the papers: papers.md
  - Development:
      - architecture.md

theme:
  font: false # The reader's own fonts: the site asks nothing of any other server.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: lucide/sun, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: lucide/moon, name: Switch to light mode }

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/signatures.py]
            heading_level: 3
            line_length: 72
            members: false # The page lists those that users call.
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            show_symbol_type_toc: true
