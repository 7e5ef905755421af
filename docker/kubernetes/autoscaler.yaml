apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: tailbite
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: tailbite }
  minReplicas: 2
  maxReplicas: 8
  metrics:
    # The event loop is one core of the four, and is the first to fill.
    - type: Resource
      resource:
        name: cpu
        target: { type: AverageValue, averageValue: 900m }
    # Needs a custom-metrics adapter, such as prometheus-adapter. Without one, remove it.
    - type: Pods
      pods:
        metric: { name: tailbite_queue_depth }
        target: { type: AverageValue, averageValue: "8" }
  behavior:
    # A new replica compiles before it is ready, so one is not given up lightly.
    scaleDown: { stabilizationWindowSeconds: 600 }
