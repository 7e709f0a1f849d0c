name: fbsnn
batch: 64        # paths per step
time_steps: 20   # of each path
