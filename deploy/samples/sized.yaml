# Five nodes on a fixed image, with their CPU and memory set aside.
apiVersion: firesteel.dev/v1
kind: IgniteCluster
metadata:
  name: sessions
spec:
  replicas: 5
  image: firesteel:0.1.0
  resources:
    requests:
      cpu: 2
    limits:
      memory: 8Gi
