format_version: 1
scanner:
  geometry: ring
  detectors: 48
  radius_mm: 300.0
  rings: 2
  ring_pitch_mm: 60.0
  views: 24
  bins: 17
  radial_offset_bins: 0.0
  view_offset_deg: 0.0
  strip_bins: 1.0
  segments:
  - [-1, -1, 1]
  - [0, 0, 2]
  - [1, 1, 1]
image:
  shape: [12, 12, 5]
  voxel_mm: [31.666666666666668, 31.666666666666668, 30.0]
  centre_mm: [0.0, 0.0, 0.0]
input:
  axes: [view, bin, plane]
  counts: counts.npy
  factors: factors.npy
  background: background.npy
  unit: counts/mm
  position: HFS
  origin_ras_mm: [0.0, 0.0, -45.0]
truth: truth.nii.gz
rois: {background: rois/background.nii.gz, lesion_liver: rois/lesion_liver.nii.gz, lesion_node: rois/lesion_node.nii.gz}
provenance:
  sdprecon: 0.1.0
  phantom: torso
  slice: null
  simulation: {counts: 200000.0, scatter_fraction: 0.25, random_fraction: 0.25, psf_fwhm_mm: 0.0, attenuation: true,
    efficiency_spread: 0.0, noise: true, seed: 7, beds: 2, bed_overlap: 0.34}
