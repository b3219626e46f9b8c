# A dynamic study: the first 15 minutes of FDG in a head, with the bolus, as ten million TOF events.
scanner:
  detectors: 320
  radius_mm: 200
  rings: 24
  ring_pitch_mm: 6
  bins: 139
  span: 3
  tof: {bins: 13, bin_ps: 160, fwhm_ps: 400}
  energy: {low_kev: 425, high_kev: 650, resolution: 0.12}
image: {shape: 76, fov_mm: 228}  # 47 slices of 3 mm

input:
  phantom: head
  frame_s: "12x5, 4x15, 4x45, 4x150"  # 24 frames
  simulation:
    counts: 1e7
    scatter_fraction: 0.25
    scatter_model: compton
    random_fraction: 0.2  # of the whole scan; the early frames have far more
    efficiency_spread: 0.1
    seed: 0
    curves:  # the bolus arrives after 10 s
      times_s: [0, 10, 15, 20, 25, 35, 50, 80, 120, 300, 600, 900]
      bq_ml:
        blood: [0, 0, 37000, 55000, 62000, 58000, 45000, 28000, 23000, 19000, 15000, 13000]
        cortex: [0, 0, 2100, 3300, 4100, 4900, 5300, 5900, 6800, 10000, 13000, 14000]
        striatum: [0, 0, 2100, 3500, 4400, 5500, 6300, 7300, 8600, 13000, 17000, 20000]
        white_matter: [0, 0, 1200, 2000, 2400, 2800, 2900, 3200, 3600, 5400, 6800, 7500]
        rest: [0, 0, 1200, 1800, 2200, 2300, 2300, 2200, 2300, 2900, 3100, 3100]
  half_life_s: 6586.2  # fluorine-18
  exam:
    injection: 2026-03-02 10:00:00
    start: 2026-03-02 10:00:00
    dose_mbq: 185
    weight_kg: 70
    bids:  # what a BIDS sidecar needs besides
      Manufacturer: simulated
      ManufacturersModelName: simulated
      TracerName: FDG
      TracerRadionuclide: F18
      ModeOfAdministration: bolus
      InjectedMass: n/a
      InjectedMassUnits: n/a
      SpecificRadioactivity: n/a
      SpecificRadioactivityUnits: n/a
