apiVersion: v1
kind: Service
metadata:
  name: tailbite
spec:
  selector: { app: tailbite }
  ports:
    - { name: http, port: 8000, targetPort: http }
