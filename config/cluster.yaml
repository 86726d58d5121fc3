# Every node of the `cluster` profile in docker-compose.yml. Each uses the sections that its role needs.
grid: ../service/wabp/examples/grids/ieee39.yaml
cluster:
  servers: ["nats://nats1:4222", "nats://nats2:4222", "nats://nats3:4222"]
  regions:
    west: ["1", "4", "6"]
    east: ["16", "22", "28"]
  workers_per_share: 2
inputs:
  - {protocol: c37.118, name: pdc, connect: "tcp://replayer:4712", idcode: 1}
outputs:
  zeromq: {bind: "tcp://0.0.0.0:5566", catch_up_port: 5567}
  journal: {path: /data/gateway.db}
devices:
  - name: BUS3
    bus: "3"
    voltage: [VA, VB, VC]
    currents:
      3-18: [IA 3-18, IB 3-18, IC 3-18]
  - name: BUS4
    bus: "4"
    voltage: [VA, VB, VC]
    currents:
      4-14: [IA 4-14, IB 4-14, IC 4-14]
  - name: BUS6
    bus: "6"
    voltage: [VA, VB, VC]
    currents:
      6-11: [IA 6-11, IB 6-11, IC 6-11]
  - name: BUS16
    bus: "16"
    voltage: [VA, VB, VC]
    currents:
      16-19: [IA 16-19, IB 16-19, IC 16-19]
      16-21: [IA 16-21, IB 16-21, IC 16-21]
      16-24: [IA 16-24, IB 16-24, IC 16-24]
  - name: BUS25
    bus: "25"
    voltage: [VA, VB, VC]
    currents:
      2-25: [IA 2-25, IB 2-25, IC 2-25]
      25-26: [IA 25-26, IB 25-26, IC 25-26]
  - name: BUS27
    bus: "27"
    voltage: [VA, VB, VC]
    currents:
      17-27: [IA 17-27, IB 17-27, IC 17-27]
