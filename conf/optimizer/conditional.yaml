# Gauss-Newton updates for a shaped model, and SOAP for any other.
defaults: [soap, _self_]
name: auto
