# The image with both binaries. New clusters that name no image get this one too.
image:
  repository: firesteel
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Empty: all namespaces. With a name, the operator's rights end at that namespace too.
watchNamespace: ""

crds:
  # The CRD is upgraded with the chart and kept when it is uninstalled. Only one release can own it.
  install: true

# A level, or a filter such as "info,firesteel_operator=debug".
logLevel: info

resources:
  requests:
    cpu: 20m
    memory: 32Mi
  limits:
    memory: 256Mi

nodeSelector: {}
tolerations: []
