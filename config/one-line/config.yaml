# The smallest deployment: one line with a PMU at each end. Copy the folder and edit both files.
grid: grid.yaml
inputs:
  - {protocol: c37.118, connect: "tcp://127.0.0.1:4712", idcode: 1} # add an entry for each further PMU or PDC
devices:
  - name: NORTH # the station name in the stream
    bus: North
    voltage: [VA, VB, VC]
    currents: {L1: [IA, IB, IC]}
    breakers: {L1: CB CLOSED} # optional: a digital channel
  - name: SOUTH
    bus: South
    voltage: [VA, VB, VC]
    currents:
      L1: [[IA1, IA2], [IB1, IB2], [IC1, IC2]] # two breakers' CTs, summed
protection:
  trip_delay_ms: 150 # longer than primary protection takes to clear
  breaker_failure_ms: 150
outputs:
  zeromq: {bind: "tcp://127.0.0.1:5556"}
  journal: {path: journal.db}
  hmi: {bind: "127.0.0.1:8080"}
