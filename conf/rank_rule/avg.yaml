name: avg
