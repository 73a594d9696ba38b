# conda env create -f environment.yml && conda activate pdeland
# `make setup` and the Docker image take their packages from this list too.
name: pdeland
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpi=*=mpich
  - libblas=*=*openblas
  - cffi
  - h5py
  - jinja2
  - lz4
  - matplotlib-base
  - numpy>=2
  - openpyxl
  - pillow
  - pypng
  - scipy
  - tifffile
  - pip
  - pip:
      - .
