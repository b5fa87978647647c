"""The Kubernetes test: a user's first days with the operator, from `helm install` on."""
