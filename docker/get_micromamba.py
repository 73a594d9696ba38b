"""Install conda-forge's micromamba into the folder that is named."""

import asyncio
import sys

import rattler


async def install(folder: str) -> None:
    virtual = rattler.VirtualPackage.detect()
    packages = await rattler.solve(["conda-forge"], ["micromamba"], virtual_packages=virtual)
    await rattler.install(packages, target_prefix=folder, show_progress=False)


asyncio.run(install(sys.argv[1]))
