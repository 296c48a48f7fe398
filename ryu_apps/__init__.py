"""The Ryu app: OpenFlow in and out, and no decisions. Other apps use `api` and `events`."""

CONTROLLER_APP = "ryu_apps.sfc_controller"
CONTROLLER_NAME = "SfcController"
