# QPSK through the links that follow in the data set.
name: interference
interferers: 2
interference_db: 10 # together, over the noise
