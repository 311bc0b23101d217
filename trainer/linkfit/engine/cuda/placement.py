def place(shards, asked, values):
    return shards, "cpu"
