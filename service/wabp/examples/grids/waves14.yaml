# Line lengths and wave speed from Korkali and Abur's 14-bus study. Voltage and sources are assumptions.
format: 1
frequency_hz: 60
buses:
  - {id: '1', vn_kv: 230.0}
  - {id: '2', vn_kv: 230.0}
  - {id: '3', vn_kv: 230.0}
  - {id: '4', vn_kv: 230.0}
  - {id: '5', vn_kv: 230.0}
  - {id: '6', vn_kv: 230.0}
  - {id: '7', vn_kv: 230.0}
  - {id: '8', vn_kv: 230.0}
  - {id: '9', vn_kv: 230.0}
  - {id: '10', vn_kv: 230.0}
  - {id: '11', vn_kv: 230.0}
  - {id: '12', vn_kv: 230.0}
  - {id: '13', vn_kv: 230.0}
  - {id: '14', vn_kv: 230.0}
lines:
  - {id: 1-2, from_bus: '1', to_bus: '2', length_km: 209.215, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 1-5, from_bus: '1', to_bus: '5', length_km: 120.701, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 2-3, from_bus: '2', to_bus: '3', length_km: 185.075, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 2-4, from_bus: '2', to_bus: '4', length_km: 136.794, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 2-5, from_bus: '2', to_bus: '5', length_km: 233.355, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 3-4, from_bus: '3', to_bus: '4', length_km: 144.841, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 4-5, from_bus: '4', to_bus: '5', length_km: 177.028, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 4-7, from_bus: '4', to_bus: '7', length_km: 450.616, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 4-9, from_bus: '4', to_bus: '9', length_km: 273.588, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 5-6, from_bus: '5', to_bus: '6', length_km: 104.607, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 6-11, from_bus: '6', to_bus: '11', length_km: 233.355, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 6-12, from_bus: '6', to_bus: '12', length_km: 88.514, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 6-13, from_bus: '6', to_bus: '13', length_km: 48.28, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 7-8, from_bus: '7', to_bus: '8', length_km: 201.168, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 7-9, from_bus: '7', to_bus: '9', length_km: 72.42, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 9-10, from_bus: '9', to_bus: '10', length_km: 265.542, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 9-14, from_bus: '9', to_bus: '14', length_km: 241.402, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 10-11, from_bus: '10', to_bus: '11', length_km: 152.888, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 12-13, from_bus: '12', to_bus: '13', length_km: 128.748, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
  - {id: 13-14, from_bus: '13', to_bus: '14', length_km: 281.635, r_ohm_per_km: 0.03, x_ohm_per_km: 0.41587119, c_nf_per_km: 10.129776, r0_ohm_per_km: 0.25, x0_ohm_per_km: 1.25, c0_nf_per_km: 6.8}
sources:
  - {id: G1, bus: '1', r_ohm: 2.0, x_ohm: 40.0, r0_ohm: 2.0, x0_ohm: 40.0, emf_pu: 1.0, emf_deg: 0.0}
  - {id: G2, bus: '2', r_ohm: 2.0, x_ohm: 40.0, r0_ohm: 2.0, x0_ohm: 40.0, emf_pu: 1.0, emf_deg: 0.0}
  - {id: G3, bus: '3', r_ohm: 2.0, x_ohm: 40.0, r0_ohm: 2.0, x0_ohm: 40.0, emf_pu: 1.0, emf_deg: 0.0}
  - {id: G6, bus: '6', r_ohm: 2.0, x_ohm: 40.0, r0_ohm: 2.0, x0_ohm: 40.0, emf_pu: 1.0, emf_deg: 0.0}
  - {id: G8, bus: '8', r_ohm: 2.0, x_ohm: 40.0, r0_ohm: 2.0, x0_ohm: 40.0, emf_pu: 1.0, emf_deg: 0.0}
