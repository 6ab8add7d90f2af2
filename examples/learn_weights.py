"""Learns how edge features make travel times, from the times of whole trips alone. Needs torch-geometric."""

import torch
from torch_geometric.data import Data

import torchpq


def main(n_steps: int = 300) -> float:
    torch.manual_seed(0)
    edge_index, _ = torchpq.generators.grid(15, 15)
    data = Data(edge_index=edge_index, edge_attr=torch.rand(edge_index.shape[1], 3), num_nodes=225)
    graph = torchpq.Graph(data)
    sources = torch.arange(0, 225, 15)
    true_rates = torch.tensor([3.0, 0.2, 1.0])
    observed = torchpq.sssp(graph, sources, edge_weight=data.edge_attr @ true_rates).distances

    log_rates = torch.zeros(3, requires_grad=True)
    optimizer = torch.optim.Adam([log_rates], lr=0.1, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, n_steps)
    for _ in range(n_steps):
        predicted = torchpq.sssp(graph, sources, edge_weight=data.edge_attr @ log_rates.exp()).distances
        loss = (predicted - observed).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    print(f"learned rates {log_rates.detach().exp()}, true rates {true_rates}, loss {loss.item():.5f}")
    return loss.item()


if __name__ == "__main__":
    main()
