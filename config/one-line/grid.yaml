# One 400 kV line. Replace every figure with your own.
frequency_hz: 50
buses:
  - {id: North, vn_kv: 400}
  - {id: South, vn_kv: 400}
lines:
  - id: L1
    from_bus: North
    to_bus: South
    length_km: 120
    r_ohm_per_km: 0.03
    x_ohm_per_km: 0.32
    c_nf_per_km: 11.5
    r0_ohm_per_km: 0.25
    x0_ohm_per_km: 1.0
    c0_nf_per_km: 7.5
# The rest of the system, as seen from each end. Only `wabp simulate` and `wabp study` need these.
sources:
  - {id: North grid, bus: North, r_ohm: 1, x_ohm: 14, r0_ohm: 2, x0_ohm: 18, emf_pu: 1.02, emf_deg: 12}
  - {id: South grid, bus: South, r_ohm: 2, x_ohm: 25, r0_ohm: 3, x0_ohm: 30}
