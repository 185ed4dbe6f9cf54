name: antennas
noisy_antennas: 1
noisy_db: 30
dead_antennas: 1
gain_db: 1 # standard deviations
phase_degrees: 10
