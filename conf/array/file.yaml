# Positions as text, or a saved AntennaArray, as for mtcpd-denoise --array.
name: file
shape: file
path: ???
carrier_frequency: null # in Hz, for positions as text
