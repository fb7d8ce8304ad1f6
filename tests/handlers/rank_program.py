"""What each rank runs under torchrun. It notes how every scenario ended."""

import json
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from ignite.engine import Engine
from monai.data import DataLoader, DistributedSampler

from monai_consema import ConformalCalibrationHandler, ConformalMarginCalibrator, ConsemaWarning
from tests import cohorts
from tests.handlers.engines import dataset, evaluator


class Crashing(torch.nn.Module):
    def forward(self, image):
        raise MemoryError("the network ran out of memory")


def main(root):
    dist.init_process_group("gloo", timeout=timedelta(seconds=120))
    rank, data = dist.get_rank(), dataset(root / "pred", root / "truth")
    everything = list(range(len(data)))

    def monai(sampler, data=data, **options):
        return lambda handler: evaluator(
            data, sampler=sampler, val_handlers=[handler], **options
        ).run()

    def plain(make_sampler):
        def run(handler):
            tensors = [
                tuple(torch.tensor(side[None]) for side in pair) for pair in cohorts.pairs(13)
            ]
            engine = Engine(lambda _, batch: batch)
            handler.attach(engine)
            engine.run(DataLoader(tensors, batch_size=2, sampler=make_sampler(tensors)))

        return run

    def loop(cases, **sampling):
        calibrator = ConformalMarginCalibrator()
        for batch in DataLoader(cases, batch_size=2, **sampling):
            calibrator.accumulate(batch["image"], batch["label"])
        return calibrator.calibrate().to_dict()

    nameless = [{"image": pred[None], "label": truth[None]} for pred, truth in cohorts.pairs(13)]
    loops = {
        "files": loop(data, sampler=DistributedSampler(data, shuffle=True)),
        "nameless": loop(nameless, sampler=DistributedSampler(nameless, shuffle=True)),
        "idle": loop(data, sampler=[[], everything][rank]),
    }
    with pytest.warns(ConsemaWarning, match="several ranks saw the same"):
        loop(nameless)
    (root / f"loops{rank}.json").write_text(json.dumps(loops))

    scenarios = {
        "padded": monai(DistributedSampler(data, shuffle=True), batch_size=2),
        "uneven": monai(DistributedSampler(data, even_divisible=False)),
        "lopsided": monai([everything[:11], everything[11:]][rank]),
        "rank 0 idle": monai([[], everything][rank]),
        "rank 1 idle": monai([everything, []][rank]),
        "bad case": monai(everything[rank::2], dataset(root / "pred", root / "bad")),
        "crash": monai(everything[rank::2], network=Crashing() if rank else None),
        "unwritable/": monai(everything[rank::2]),
        "nameless padded": plain(torch.utils.data.DistributedSampler),
    }
    suffixes = {}
    for name, run in scenarios.items():
        handler = ConformalCalibrationHandler(root / f"{name}.json")
        try:
            run(handler)
            suffixes[name] = handler.calibration.margins
        except Exception as error:
            suffixes[name] = f"{type(error).__name__}: {error}"
    (root / f"rank{rank}.json").write_text(json.dumps(suffixes))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
