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
          # Dask logs every connection that stops short of its own handshake, so the probe speaks Dask.
          readinessProbe:
            exec:
              command:
                - python
                - -c
                - |
                  import asyncio, os
                  from distributed import Security, rpc
                  from distributed.comm import unparse_host_port

                  async def ask():
                      tls = Security().get_connection_args("client")
                      address = "tls://" + unparse_host_port(os.environ["POD_IP"], 8786)
                      async with rpc(address, connection_args=tls, timeout=5) as scheduler:
                          await scheduler.identity()

                  asyncio.run(ask())
            periodSeconds: 20
            timeoutSeconds: 15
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
            - {name: kernels, mountPath: /var/cache/sgdlm}
            - {name: tls, mountPath: /etc/sgdlm/tls, readOnly: true}
      volumes:
        - name: kernels
          emptyDir: {}
        - name: tls
          secret: {secretName: sgdlm-tls}
