format_version: 2
scanner:
  geometry: ring
  detectors: 64
  radius_mm: 300.0
  rings: 1
  ring_pitch_mm: 4.0
  views: 32
  bins: 39
  radial_offset_bins: 0.0
  view_offset_deg: 0.0
  strip_bins: 2.0
  segments:
  - [0, 0, 1]
  tof: {bins: 5, bin_ps: 900.0, fwhm_ps: 700.0}
  energy: {low_kev: 425.0, high_kev: 650.0, resolution: 0.11}
image:
  shape: [24, 24, 1]
  voxel_mm: [15.0, 15.0, 4.0]
  centre_mm: [0.0, 0.0, 0.0]
input:
  axes: [view, bin, plane]
  counts: counts.npy
  factors: factors.npy
  background: background.npy
  position: HFS
  origin_ras_mm: [0.0, 0.0, 0.0]
tof_list: {starts: tof_starts.npy, plane: tof_plane.npy, tof_bin: tof_bin.npy, counts: tof_counts.npy,
  background: tof_background.npy}
terms: {normalisation: terms/normalisation.npy, attenuation_factors: factors.npy, background: terms/background.npy,
  randoms: terms/randoms.npy, scatter: terms/scatter.npy}
scatter_estimate: {rounds: 4, settled: true, scale: 0.651735537565075, fraction: 0.24221869448269734}
in_air: in_air.npy
doubts: ['scatter: the estimate comes on top of input.background, which is taken to hold no scatter']
provenance:
  prepared:
    sdprecon: 0.1.0
    input: {data: scan.yaml}
    files: [scan.yaml, delayeds.npy, mu.nii.gz,
      events.npy]
