"""From a digitizer's counts to filtered three-component traces, and the measurements that are made on them."""
