# In a checkout: conda env create --file deploy/environment.yml
name: gpep-dask
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint ../requirements.lock
      - ..[s3,gcs,geotiff]
