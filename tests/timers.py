"""Writes the timers' files from their makers' descriptions of the bits."""

import struct

import numpy as np
from sdtfile import sdtfile

BIN, BINS = 2e-11, 40
# Each kind's code, and the time that one overflow stands for.
T3 = {"PicoHarp": (0x10303, 65536), "HydraHarp 1": (0x10304, 1024), "MultiHarp": (0x10307, 1024)}
T3 |= {"HydraHarp 2": (0x1010304, 1024), "TimeHarp N": (0x10305, 1024)}
T2 = {"PicoHarp": (0x10203, 210698240), "HydraHarp 1": (0x10204, 33552000)}
T2 |= {"MultiHarp": (0x10207, 2**25), "TimeHarp P": (0x10206, 2**25)}
PHOTON, MARKER, SYNC = range(3)


def header(magic, tags):
    out = magic + b"1.0.00\0\0"
    for name, values in {**tags, "Header_End": None}.items():
        for index, value in enumerate(values) if isinstance(values, list) else [(-1, values)]:
            kind, code = {int: (0x10000008, "q"), float: (0x20000008, "d")}.get(
                type(value), (0xFFFF0008, "q")
            )
            out += struct.pack(f"<32siI{code}", name.encode(), index, kind, value or 0)
    return out


def write_ptu(path, events, timer="MultiHarp", t2=False, period=BINS, **tags):
    """`events` are (pulse, kind, channel or marker bits, bin). T2 records every fourth sync."""
    (code, wrap), pico, records, wraps = (T2 if t2 else T3)[timer], timer == "PicoHarp", [], 0
    if t2:
        first = max(wrap // period // 4 * 4 - 40, 0)  # So that an overflow falls among them.
        syncs = [(k, SYNC, 0, 0) for k in range(0, max(events)[0] + 1, 4)]
        events = [((first + p) * period + k, *rest, 0) for p, *rest, k in [*syncs, *events]]
    for time, kind, value, delay in sorted(events, key=lambda e: (e[0], -e[1])):
        while time >= (wraps + 1) * wrap:
            records.append(0xF0000000 if pico else 0xFE000001)
            wraps += 1
        time -= wraps * wrap
        if pico and kind == MARKER:
            records.append(0xF0000000 | (time & ~15 | value if t2 else value << 16 | time))
        elif pico:
            records.append((value + 1) * (kind == PHOTON) << 28 | delay << 16 | time)
        else:
            records.append((kind != PHOTON) << 31 | value << 25 | delay << 10 | time)
    usual = {
        "Measurement_Mode": 2 if t2 else 3,
        "Measurement_SubMode": 0,
        "MeasDesc_GlobalResolution": BIN if t2 else BIN * BINS,
        "MeasDesc_Resolution": BIN,
        "TTResult_SyncRate": round(1.001 / BIN / period),
        "TTResult_NumberOfRecords": len(records),
        "TTResultFormat_TTTRRecType": code,
        "TTResultFormat_BitsPerRecord": 32,
    }
    path.write_bytes(header(b"PQTTTR\0\0", usual | tags) + np.array(records, "<u4").tobytes())
    return path


def write_phu(path, curves):
    count, bins = curves.shape

    def head(start):
        tags = {"HistoResult_NumberOfCurves": count, "HistResDscr_HistogramBins": [bins] * count}
        tags |= {"HistResDscr_DataOffset": [start + 4 * bins * k for k in range(count)]}
        tags |= {"HistResDscr_MDescResolution": [BIN] * count, "HW_BaseResolution": BIN / 4}
        return header(b"PQHISTO\0", tags)

    path.write_bytes(head(len(head(0))) + curves.astype("<u4").tobytes())
    return path


def write_sdt(path, images, kinds=()):
    """One block for each (row, column, bin) image, or for each module's one curve."""
    info = b"*IDENTIFICATION\r\n  ID        : SPC Setup & Data File\r\n*END\r\n\r\n"
    head, block = (np.zeros(1, kind) for kind in (sdtfile.FILE_HEADER, sdtfile.BLOCK_HEADER))
    measure = np.zeros(1, sdtfile.MEASURE_INFO)
    measure["scan_y"], measure["scan_x"], measure["adc_re"] = (0, 0, *images[0].shape)[-3:]
    measure["tac_r"], measure["tac_g"] = 4 * BIN * images[0].shape[-1], 4
    at = head.nbytes + len(info) + measure.nbytes
    fields = {"revision": 15, "info_offs": head.nbytes, "info_length": len(info)}
    fields |= {"data_block_offs": at, "no_of_data_blocks": len(images), "header_valid": 0x5555}
    fields |= {"meas_desc_block_offs": at - measure.nbytes, "no_of_meas_desc_blocks": 1}
    for name, value in (fields | {"meas_desc_block_length": measure.nbytes}).items():
        head[name] = value
    out = head.tobytes() + info + measure.tobytes()
    for module, image in enumerate(images):
        block["lblock_no"] = module << 24 | 1
        block["data_offs"], block["block_length"] = len(out) + block.nbytes, 2 * image.size
        block["next_block_offs"] = block["data_offs"] + 2 * image.size
        block["block_type"] = dict(enumerate(kinds)).get(module, 0x11)
        out += block.tobytes() + image.astype("<u2").tobytes()
    path.write_bytes(out)
    return path
