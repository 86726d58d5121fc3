# The service of docker-compose.yml. It listens on every address of its container.
grid: ../service/wabp/examples/grids/ieee39.yaml
inputs:
  - {protocol: c37.118, connect: "tcp://replayer:4712", idcode: 1}
outputs:
  zeromq: {bind: "tcp://0.0.0.0:5556", catch_up_port: 5557}
  mqtt: {host: mosquitto, port: 1883}
  journal: {path: /data/journal.db}
  hmi: {bind: "0.0.0.0:8080", token_file: /data/hmi-token}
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
