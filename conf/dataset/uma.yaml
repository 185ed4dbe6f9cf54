# 3GPP TR 38.901 through Sionna (the extra 'sionna').
defaults:
  - /tr38901_schema@_here_
  - _self_

name: uma
scenario: uma # umi or rma
los: false # true, or null for the scenario's own probability
array: [8, 8]
ue_antennas: 2
carrier_frequency: 3.6e9
bandwidth: 100e6
subcarriers: 512
