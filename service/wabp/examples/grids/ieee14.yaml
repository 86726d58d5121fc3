# The IEEE 14-bus test system at 138 kV. Lengths, zero sequence and machine reactances are assumptions.
format: 1
frequency_hz: 60
buses:
  - {id: '1', vn_kv: 138.0}
  - {id: '2', vn_kv: 138.0}
  - {id: '3', vn_kv: 138.0}
  - {id: '4', vn_kv: 138.0}
  - {id: '5', vn_kv: 138.0}
  - {id: '6', vn_kv: 138.0}
  - {id: '7', vn_kv: 138.0}
  - {id: '8', vn_kv: 138.0}
  - {id: '9', vn_kv: 138.0}
  - {id: '10', vn_kv: 138.0}
  - {id: '11', vn_kv: 138.0}
  - {id: '12', vn_kv: 138.0}
  - {id: '13', vn_kv: 138.0}
  - {id: '14', vn_kv: 138.0}
lines:
  - {id: 1-2, from_bus: '1', to_bus: '2', length_km: 28.2, r_ohm_per_km: 0.130877, x_ohm_per_km: 0.399586, c_nf_per_km: 26.0793, r0_ohm_per_km: 0.330877, x0_ohm_per_km: 1.19876, c0_nf_per_km: 15.6476}
  - {id: 1-5, from_bus: '1', to_bus: '5', length_km: 106.2, r_ohm_per_km: 0.0968877, x_ohm_per_km: 0.39996, c_nf_per_km: 6.45285, r0_ohm_per_km: 0.296888, x0_ohm_per_km: 1.19988, c0_nf_per_km: 3.87171}
  - {id: 2-3, from_bus: '2', to_bus: '3', length_km: 94.3, r_ohm_per_km: 0.0948969, x_ohm_per_km: 0.399803, c_nf_per_km: 6.46954, r0_ohm_per_km: 0.294897, x0_ohm_per_km: 1.19941, c0_nf_per_km: 3.88172}
  - {id: 2-4, from_bus: '2', to_bus: '4', length_km: 83.9, r_ohm_per_km: 0.131901, x_ohm_per_km: 0.400219, c_nf_per_km: 5.64453, r0_ohm_per_km: 0.331901, x0_ohm_per_km: 1.20066, c0_nf_per_km: 3.38672}
  - {id: 2-5, from_bus: '2', to_bus: '5', length_km: 82.8, r_ohm_per_km: 0.130985, x_ohm_per_km: 0.399924, c_nf_per_km: 5.82045, r0_ohm_per_km: 0.330985, x0_ohm_per_km: 1.19977, c0_nf_per_km: 3.49227}
  - {id: 3-4, from_bus: '3', to_bus: '4', length_km: 81.4, r_ohm_per_km: 0.156774, x_ohm_per_km: 0.400135, c_nf_per_km: 2.19026, r0_ohm_per_km: 0.356774, x0_ohm_per_km: 1.2004, c0_nf_per_km: 1.31416}
  - {id: 4-5, from_bus: '4', to_bus: '5', length_km: 20.0, r_ohm_per_km: 0.127119, x_ohm_per_km: 0.400971, c_nf_per_km: 0.0, r0_ohm_per_km: 0.327119, x0_ohm_per_km: 1.20291, c0_nf_per_km: 0.0}
  - {id: 6-11, from_bus: '6', to_bus: '11', length_km: 94.7, r_ohm_per_km: 0.191003, x_ohm_per_km: 0.399984, c_nf_per_km: 0.0, r0_ohm_per_km: 0.391003, x0_ohm_per_km: 1.19995, c0_nf_per_km: 0.0}
  - {id: 6-12, from_bus: '6', to_bus: '12', length_km: 121.8, r_ohm_per_km: 0.192176, x_ohm_per_km: 0.399971, c_nf_per_km: 0.0, r0_ohm_per_km: 0.392176, x0_ohm_per_km: 1.19991, c0_nf_per_km: 0.0}
  - {id: 6-13, from_bus: '6', to_bus: '13', length_km: 62.0, r_ohm_per_km: 0.203187, x_ohm_per_km: 0.400139, c_nf_per_km: 0.0, r0_ohm_per_km: 0.403187, x0_ohm_per_km: 1.20042, c0_nf_per_km: 0.0}
  - {id: 9-10, from_bus: '9', to_bus: '10', length_km: 40.2, r_ohm_per_km: 0.150694, x_ohm_per_km: 0.400303, c_nf_per_km: 0.0, r0_ohm_per_km: 0.350694, x0_ohm_per_km: 1.20091, c0_nf_per_km: 0.0}
  - {id: 9-14, from_bus: '9', to_bus: '14', length_km: 128.7, r_ohm_per_km: 0.188087, x_ohm_per_km: 0.400087, c_nf_per_km: 0.0, r0_ohm_per_km: 0.388087, x0_ohm_per_km: 1.20026, c0_nf_per_km: 0.0}
  - {id: 10-11, from_bus: '10', to_bus: '11', length_km: 91.4, r_ohm_per_km: 0.170958, x_ohm_per_km: 0.400195, c_nf_per_km: 0.0, r0_ohm_per_km: 0.370958, x0_ohm_per_km: 1.20058, c0_nf_per_km: 0.0}
  - {id: 12-13, from_bus: '12', to_bus: '13', length_km: 95.2, r_ohm_per_km: 0.441933, x_ohm_per_km: 0.399844, c_nf_per_km: 0.0, r0_ohm_per_km: 0.641933, x0_ohm_per_km: 1.19953, c0_nf_per_km: 0.0}
  - {id: 13-14, from_bus: '13', to_bus: '14', length_km: 165.7, r_ohm_per_km: 0.196451, x_ohm_per_km: 0.399981, c_nf_per_km: 0.0, r0_ohm_per_km: 0.396451, x0_ohm_per_km: 1.19994, c0_nf_per_km: 0.0}
transformers:
  - {id: T4-7, hv_bus: '4', lv_bus: '7', sn_mva: 100, vn_hv_kv: 134.964, vn_lv_kv: 138.0, vk_percent: 20.912, vkr_percent: 0.0, vector_group: YNyn0}
  - {id: T4-9, hv_bus: '4', lv_bus: '9', sn_mva: 100, vn_hv_kv: 133.722, vn_lv_kv: 138.0, vk_percent: 55.618, vkr_percent: 0.0, vector_group: YNyn0}
  - {id: T5-6, hv_bus: '5', lv_bus: '6', sn_mva: 100, vn_hv_kv: 128.616, vn_lv_kv: 138.0, vk_percent: 25.202, vkr_percent: 0.0, vector_group: YNyn0}
  - {id: T7-8, hv_bus: '7', lv_bus: '8', sn_mva: 100, vn_hv_kv: 138.0, vn_lv_kv: 138.0, vk_percent: 17.615, vkr_percent: 0.0, vector_group: YNyn0}
  - {id: T7-9, hv_bus: '7', lv_bus: '9', sn_mva: 100, vn_hv_kv: 138.0, vn_lv_kv: 138.0, vk_percent: 11.001, vkr_percent: 0.0, vector_group: YNyn0}
sources:
  - {id: G1, bus: '1', r_ohm: 0.381949, x_ohm: 11.4585, r0_ohm: 0.381949, x0_ohm: 11.4585, emf_pu: 1.06326, emf_deg: 7.14375}
  - {id: G2, bus: '2', r_ohm: 0.906857, x_ohm: 27.2057, r0_ohm: 0.906857, x0_ohm: 27.2057, emf_pu: 1.10762, emf_deg: -2.2556}
  - {id: G3, bus: '3', r_ohm: 1.2696, x_ohm: 38.088, r0_ohm: 1.2696, x0_ohm: 38.088, emf_pu: 1.05966, emf_deg: -12.8146}
  - {id: G6, bus: '6', r_ohm: 1.2696, x_ohm: 38.088, r0_ohm: 1.2696, x0_ohm: 38.088, emf_pu: 1.0938, emf_deg: -14.2625}
  - {id: G8, bus: '8', r_ohm: 1.2696, x_ohm: 38.088, r0_ohm: 1.2696, x0_ohm: 38.088, emf_pu: 1.12234, emf_deg: -13.4147}
loads:
  - {id: L2, bus: '2', p_mw: 19.8713, q_mvar: 11.6298}
  - {id: L3, bus: '3', p_mw: 92.3439, q_mvar: 18.6256}
  - {id: L4, bus: '4', p_mw: 46.1544, q_mvar: -3.76574}
  - {id: L5, bus: '5', p_mw: 7.31185, q_mvar: 1.53934}
  - {id: L6, bus: '6', p_mw: 9.78251, q_mvar: 6.55079}
  - {id: L9, bus: '9', p_mw: 26.4576, q_mvar: 14.888}
  - {id: L10, bus: '10', p_mw: 8.14798, q_mvar: 5.25092}
  - {id: L11, bus: '11', p_mw: 3.13325, q_mvar: 1.61139}
  - {id: L12, bus: '12', p_mw: 5.4786, q_mvar: 1.43701}
  - {id: L13, bus: '13', p_mw: 12.236, q_mvar: 5.25695}
  - {id: L14, bus: '14', p_mw: 13.8951, q_mvar: 4.66278}
shunts:
  - {id: C9, bus: '9', q_mvar: -19.0}
