# One long line with an SVC or STATCOM half-way, after Ahmadinia and Sadeh. The constants are typical values.
format: 1
frequency_hz: 60
buses:
  - {id: H, vn_kv: 345.0}
  - {id: Q, vn_kv: 345.0}
lines:
  - {id: H-Q, from_bus: H, to_bus: Q, length_km: 300.0, r_ohm_per_km: 0.0275, x_ohm_per_km: 0.3778, c_nf_per_km: 11.5, r0_ohm_per_km: 0.275, x0_ohm_per_km: 1.232, c0_nf_per_km: 8.0, shunt_compensator_km: 150.0}
sources:
  - {id: GH, bus: H, r_ohm: 1.3, x_ohm: 15.0, r0_ohm: 2.3, x0_ohm: 26.6, emf_pu: 1.02, emf_deg: 20.0}
  - {id: GQ, bus: Q, r_ohm: 2.0, x_ohm: 24.0, r0_ohm: 3.5, x0_ohm: 38.0, emf_pu: 1.0, emf_deg: 0.0}
