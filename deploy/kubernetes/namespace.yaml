apiVersion: v1
kind: Namespace
metadata:
  name: zn-gateway
  labels:
    pod-security.kubernetes.io/enforce: restricted
