apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tailbite
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tailbite }
