# A standing TLS cluster with one GPU to a worker. The image holds Dask's TLS settings.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: sgdlm
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 1000}
      containers:
        - name: scheduler
          image: registry.example.com/sgdlm:cuda12
          command: [dask, scheduler]
          args:
            - --protocol=tls
            - --host=$(POD_IP)
            - --port=8786
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: tls, mountPath: /etc/sgdlm/tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: sgdlm-tls}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: sgdlm
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 1000}
      containers:
        - name: worker
          image: registry.example.com/sgdlm:cuda12
          command: [dask, cuda, worker]
          args:
            # The address that the operator supplies is plain TCP.
            - tls://sgdlm-scheduler:8786
            - --protocol=tls
            - --name=$(DASK_WORKER_NAME)
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {nvidia.com/gpu: "1"}
          volumeMounts:
            - {name: tls, mountPath: /etc/sgdlm/tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: sgdlm-tls}
