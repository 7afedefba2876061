# Brings the store up to date after each New York close, on the cluster of cluster.yaml.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sgdlm-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 50Gi}
---
# Compiled kernels. They are code, so they stay off the volume that the feed writes to.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sgdlm-kernels
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: sgdlm-nightly
spec:
  schedule: "30 18 * * 1-5"
  timeZone: America/New_York
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A retry resumes from the last committed day.
      backoffLimit: 2
      activeDeadlineSeconds: 14400
      # Status 2 is bad input, which no retry mends.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [2]}
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true, fsGroup: 1000}
          containers:
            - name: run
              image: registry.example.com/sgdlm:cuda12
              command: [sgdlm, run]
              args:
                - /data/prices.csv
                - --store=/data/forecasts.zarr
                - --device=cuda
                - --scheduler=tls://sgdlm-scheduler:8786
                - --cluster-timeout=600
              resources:
                requests: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: kernels, mountPath: /var/cache/sgdlm}
                - {name: tls, mountPath: /etc/sgdlm/tls, readOnly: true}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: sgdlm-data}
            - name: kernels
              persistentVolumeClaim: {claimName: sgdlm-kernels}
            - name: tls
              secret: {secretName: sgdlm-tls}
