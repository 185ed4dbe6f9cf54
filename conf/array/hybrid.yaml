# Phase shifters combine the antennas into fewer chains.
name: hybrid
chains: 16
