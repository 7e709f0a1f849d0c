name: deep_bsde
batch: 64        # paths per step
time_steps: 20   # of each path
