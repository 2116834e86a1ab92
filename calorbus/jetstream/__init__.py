"""What the `nats` sink and the `nats` source share. Like them, it uses only the plugin API."""
