apiVersion: v2
name: firesteel-operator
description: Runs Firesteel, an in-memory data grid for Apache Ignite clients, from IgniteCluster resources
type: application
version: 0.1.0
appVersion: 0.1.0
# The CRD's validation rules are stable from 1.29.
kubeVersion: ">=1.29.0-0"
