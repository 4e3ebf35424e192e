# The shop's HTTP rules: /admin is for admins in the office, and /account needs a login.
apiVersion: bitfence.dev/v1alpha1
kind: RequestPolicy
metadata: { name: shop }
spec:
  hosts: [app.example.com]
  jwt:
    optional: true
    providers:
      - name: staff
        issuer: https://id.example.com
        audiences: [shop]
        remoteJWKS: { uri: https://id.example.com/keys }
        claimToHeaders: [{ header: x-staff, claim: sub }]
  authorizers:
    - name: login
      service: oauth2-proxy.login.svc.cluster.local
      port: 4180
      operation: { path: { value: /account } }
      headers:
        inCheck: { include: [cookie] }
        toUpstream: { onAllow: [x-auth-request-*] }
        toDownstream: { onAllow: [set-cookie] }
  authorization:
    defaultAction: Allow
    rules:
      - name: scrapers
        action: Deny
        principal: { clientCIDRs: [203.0.113.128/25] }
      - name: admins-in-the-office
        action: Allow
        operation: { path: { value: /admin } }
        principal:
          clientCIDRs: [198.51.100.0/24]
          jwt:
            provider: staff
            claims: [{ name: roles, valueType: StringArray, values: [admin] }]
      - name: nobody-else
        action: Deny
        operation: { path: { value: /admin } }
        principal: { clientCIDRs: [0.0.0.0/0, '::/0'] }
