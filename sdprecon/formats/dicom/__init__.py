"""Reads a DICOM series of PET or CT as one image. This needs the optional pydicom."""
