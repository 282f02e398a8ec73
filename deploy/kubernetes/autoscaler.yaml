# The HSS must know the Diameter host of every pod up to maxReplicas, and server.pem must name it.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: zn-gateway
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: StatefulSet
    name: zn-gateway
  minReplicas: 3
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - {type: Pods, value: 1, periodSeconds: 120}
