# Three nodes, the fewest that fail over by themselves. Clients connect to demo:10800.
apiVersion: firesteel.dev/v1
kind: IgniteCluster
metadata:
  name: demo
spec:
  replicas: 3
