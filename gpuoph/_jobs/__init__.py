"""Work from files to files, shared by the command line and by Dask workers."""
