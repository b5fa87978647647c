apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: igniteclusters.firesteel.dev
spec:
  group: firesteel.dev
  names:
    categories:
    - firesteel
    kind: IgniteCluster
    plural: igniteclusters
    shortNames:
    - ic
    singular: ignitecluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.rebalance.percent
      name: Rebalanced%
      type: integer
    - jsonPath: .status.dataLosses[0].time
      name: Last-Loss
      type: date
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1
    schema:
      openAPIV3Schema:
        description: >-
          An in-memory data grid that Apache Ignite's thin clients reach through the
          Service of the same name.
        properties:
          spec:
            description: What the cluster should be.
            properties:
              image:
                description: |-
                  The image of the nodes. By default it is the operator's image at the time the cluster was made, which
                  `status.defaultImage` records. A change restarts the pods one at a time.
                maxLength: 1024
                nullable: true
                pattern: ^\S+$
                type: string
              persistence:
                description: >-
                  Keeps the data on a volume for each node, so that it may exceed memory and
                  outlives the pods.
                nullable: true
                properties:
                  enabled:
                    default: false
                    description: >-
                      Whether data is kept on disk. It cannot change, and while it is false the other
                      fields have no effect.
                    type: boolean
                  retain:
                    default: true
                    description: >-
                      Whether the volumes stay when this resource is deleted. A new resource of the
                      same name finds their data.
                    type: boolean
                  size:
                    default: 10Gi
                    description: The size of each node's volume, at least 256Mi. It cannot change.
                    nullable: true
                    pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: >-
                        size must be at least 256Mi, since a node keeps a log and a reserve beside its
                        data
                      rule: "type(self) == int ? self >= 268435456 : !quantity(self).isLessThan(quantity('256Mi'))"
                  storageClassName:
                    description: >-
                      The class of the volumes; by default, the Kubernetes cluster's default class.
                      It cannot change.
                    maxLength: 253
                    nullable: true
                    pattern: ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?)?$
                    type: string
                  walMode:
                    default: log-only
                    description: "`log-only` survives a killed process, and `fsync` a power cut too. A change restarts the pods one at a time."
                    enum:
                    - log-only
                    - fsync
                    type: string
                type: object
                x-kubernetes-validations:
                - message: size may not be null
                  rule: has(self.size)
                - message: >-
                    size cannot change, since the operator does not resize volumes; grow each
                    PersistentVolumeClaim
                  rule: "!oldSelf.enabled || self.size == oldSelf.size"
                - message: storageClassName cannot change, since a volume keeps its class
                  rule: "!oldSelf.enabled || (has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName))"
              replicas:
                description: |-
                  The number of nodes. Automatic failover needs three. With 0 the cluster stops, and keeps its data only if it is
                  persistent.
                format: int32
                maximum: 256.0
                minimum: 0.0
                type: integer
              resources:
                default:
                  limits:
                    memory: 1Gi
                  requests:
                    cpu: 100m
                description: |-
                  The CPU and memory of each node. A node keeps its data within a share of the memory limit. A change restarts
                  the pods one at a time.
                properties:
                  limits:
                    additionalProperties:
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                      x-kubernetes-int-or-string: true
                    description: The most that a node may use, by resource name.
                    type: object
                  requests:
                    additionalProperties:
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                      x-kubernetes-int-or-string: true
                    description: >-
                      What is set aside for a node, by resource name. A resource that has only a
                      limit requests that much.
                    type: object
                type: object
            required:
            - replicas
            type: object
            x-kubernetes-validations:
            - message: >-
                persistence.enabled cannot change, since all nodes of a grid must keep their
                data in the same way
              rule: >-
                (has(self.persistence) && self.persistence.enabled) ==
                (has(oldSelf.persistence) && oldSelf.persistence.enabled)
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              awaitedNodes:
                description: >-
                  Pods that are not back yet, and whose volumes may hold votes or data that the
                  grid is without.
                items:
                  type: string
                type: array
              baseline:
                description: The nodes that own data, as last confirmed by the grid.
                items:
                  type: string
                type: array
              clusterId:
                description: >-
                  The id of the grid. It changes when all data was lost and an empty grid was
                  founded.
                nullable: true
                type: string
              conditions:
                description: Ready, Rebalancing and Degraded.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              dataLosses:
                description: >-
                  The last ten losses of data, newest first. They stay after the cluster has
                  recovered.
                items:
                  properties:
                    message:
                      description: What was lost.
                      type: string
                    reason:
                      description: The kind of loss.
                      enum:
                      - PartitionsRestarted
                      - PartitionsLost
                      - ClusterReplaced
                      - ScaledToZero
                      type: string
                    time:
                      description: When the operator learnt of it.
                      format: date-time
                      type: string
                  required:
                  - message
                  - reason
                  - time
                  type: object
                type: array
              defaultImage:
                description: >-
                  The image that is used while `spec.image` is not set. It is kept when the
                  operator is upgraded.
                nullable: true
                type: string
              lostPartitions:
                default: 0
                description: |-
                  Partitions that have lost every copy, and answer with an error until they are reset. Those that may come back
                  with an awaited node do not count.
                format: int64
                type: integer
              observedGeneration:
                description: The generation of the spec that this status is about.
                format: int64
                nullable: true
                type: integer
              phase:
                default: Starting
                description: A summary for people. Programs should read the conditions.
                enum:
                - Starting
                - Running
                - ScalingOut
                - ScalingIn
                - Rebalancing
                - Updating
                - Recovering
                - Stopping
                - Stopped
                - Blocked
                type: string
              readyReplicas:
                default: 0
                description: The number of pods that answer clients.
                format: int32
                type: integer
              rebalance:
                description: Present while partitions are moving.
                nullable: true
                properties:
                  partitionsToMove:
                    description: The partitions that still have to move.
                    format: int64
                    type: integer
                  partitionsTotal:
                    description: The most that had to move since this rebalancing began.
                    format: int64
                    type: integer
                  percent:
                    description: The share that has moved, from 0 to 99.
                    format: int64
                    type: integer
                required:
                - partitionsToMove
                - partitionsTotal
                - percent
                type: object
              replicas:
                default: 0
                description: The number of pods.
                format: int32
                type: integer
              restartedPartitions:
                default: 0
                description: How many partitions of this grid have lost every copy and restarted empty.
                format: int64
                type: integer
              selector:
                default: ""
                description: The label selector of the pods, for autoscalers.
                type: string
            type: object
        required:
        - spec
        title: IgniteCluster
        type: object
        x-kubernetes-validations:
        - message: the name may have at most 52 characters, since pod labels are made from it
          rule: size(self.metadata.name) <= 52
        - message: the name must begin with a letter and have no dots, since a Service takes it too
          rule: self.metadata.name.matches('^[a-z][-a-z0-9]*$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
