# TLS ends in the pods. "Local" keeps each client's address, which Ub's rate limit goes by.
apiVersion: v1
kind: Service
metadata:
  name: zn-gateway
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector:
    app.kubernetes.io/name: zn-gateway
  ports:
    - {name: soap, port: 443, targetPort: soap}
    - {name: ub, port: 80, targetPort: ub}
---
# A name for each pod, for Diameter peers and Prometheus. It stays while the pod is unready.
apiVersion: v1
kind: Service
metadata:
  name: nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: zn-gateway
  ports:
    - {name: diameter, port: 3868, targetPort: diameter}
    - {name: admin, port: 9090, targetPort: admin}
