"""DICOM: series and their phases, the values of their pixels, segmentations and structure sets."""
