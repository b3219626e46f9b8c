format_version: 4
scanner:
  geometry: ring
  detectors: 96
  radius_mm: 72.941251575952
  rings: 2
  ring_pitch_mm: 14.0
  views: 48
  bins: 19
  bin_size_mm: 7.0
  radial_offset_bins: 0.0
  view_offset_deg: 0.0
  strip_bins: 1.0
  segments:
  - [-1, -1, 1]
  - [0, 0, 2]
  - [1, 1, 1]
  crystal_depth_mm: 20.0
  crystal_material: lyso
image:
  shape: [8, 8, 2]
  voxel_mm: [14.0, 14.0, 14.0]
  centre_mm: [0.0, 0.0, 0.0]
input:
  axes: [view, bin, plane]
  counts: counts.npy
  factors: factors.npy
  background: background.npy
  unit: counts/mm
  position: HFS
  origin_ras_mm: [0.0, 0.0, 0.0]
terms: {normalisation: factors.npy}
doubts: [no attenuation is modelled; input.attenuation_map names a map]
event_list:
  crystal_mm: [14.0, 14.0]
  field_radius_mm: 64.1
  scale: 1.0
  geometric: true
  files: {starts: events/starts.npy, first: events/first.npy, second: events/second.npy, plane: events/plane.npy,
    counts: events/counts.npy, factors: events/factors.npy, background: events/background.npy, depth_mm: events/depth_mm.npy,
    timed_background: events/timed_background.npy, crystals: events/crystals.npy, efficiencies: events/efficiencies.npy,
    response_kinds: events/response_kinds.npy, response_values: events/response_values.npy}
provenance:
  prepared:
    sdprecon: 0.3.0.dev0
    input: {data: c.yaml}
    files: [c.yaml, e.npy]
