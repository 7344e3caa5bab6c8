"""From files of scans to feature tables and tested classifiers. `lri_cuda.scans` is its public face."""
