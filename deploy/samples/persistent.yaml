# Three nodes that keep their data on volumes. It outlives the pods, a stop with `replicas: 0`, and this resource.
apiVersion: firesteel.dev/v1
kind: IgniteCluster
metadata:
  name: ledger
spec:
  replicas: 3
  resources: {limits: {memory: 1Gi}}
  persistence: {enabled: true, size: 10Gi}
