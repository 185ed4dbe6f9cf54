name: prime
