---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: "{name}-reports"
  labels: {labels}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {{storage: {storage_gb}G}}
