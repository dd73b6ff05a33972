// Decompression of gzip (RFC 1952) and ZIP (PKWARE APPNOTE). fflate verifies neither sizes nor checksums, so this
// module does. "fflate/browser" is imported because it runs on every host; the default build imports Node modules.
import CRC32 from "crc-32";
import { Gunzip, Inflate } from "fflate/browser";
import { FileError, throwFileError, toDataView } from "./result";

const MAX_DECOMPRESSED_BYTES = 2 ** 30;
/** Compressed bytes per `push` call. One chunk decompresses to at most about 16 MB. */
const INPUT_CHUNK_BYTES = 2 ** 14;

function checkDecompressedSize(size: number): void {
  if (size > MAX_DECOMPRESSED_BYTES)
    throwFileError("the file is corrupt, or its decompressed size exceeds the limit of 1 GiB; decompress it first");
}

/** Runs `operation`, and rethrows decompression errors and out-of-bounds reads as a `FileError`. */
function wrapArchiveErrors<T>(formatName: string, operation: () => T): T {
  try {
    return operation();
  } catch (error) {
    if (error instanceof FileError) throw error;
    return throwFileError(`the ${formatName} file is corrupt or truncated (${(error as Error).message})`);
  }
}

function pushChunks(stream: Gunzip | Inflate, bytes: Uint8Array): void {
  for (let offset = 0; offset < bytes.length; offset += INPUT_CHUNK_BYTES)
    stream.push(bytes.subarray(offset, offset + INPUT_CHUNK_BYTES), offset + INPUT_CHUNK_BYTES >= bytes.length);
}

/**
 * Verifies the CRC-32 and size of each gzip member, and returns the total decompressed size. The last trailer may
 * extend up to 3 zero bytes past `end`.
 */
function verifyGzipMembers(bytes: Uint8Array, end: number): number {
  let [size, memberSize, checksum] = [0, 0, 0];
  const view = toDataView(bytes);
  const verifyTrailer = (...endOffsets: number[]): void => {
    const isValidTrailer = (offset: number): boolean =>
      offset <= bytes.length &&
      checksum === view.getInt32(offset - 8, true) &&
      memberSize === view.getUint32(offset - 4, true);
    if (!endOffsets.some(isValidTrailer)) throw new Error("checksum or size mismatch in a member trailer");
    [memberSize, checksum] = [0, 0];
  };
  const decompressor = new Gunzip((chunk) => {
    size += chunk.length;
    memberSize += chunk.length;
    checkDecompressedSize(size);
    checksum = CRC32.buf(chunk, checksum);
  });
  decompressor.onmember = verifyTrailer;
  pushChunks(decompressor, bytes.subarray(0, end));
  verifyTrailer(end, end + 1, end + 2, end + 3);
  return size;
}

/**
 * Decompresses in two passes: the first verifies checksums and measures the size, the second fills an exact-size
 * buffer.
 */
export function decompressGzip(bytes: Uint8Array): Uint8Array {
  return wrapArchiveErrors("gzip", () => {
    checkDecompressedSize(toDataView(bytes).getUint32(bytes.length - 4, true));
    const inflateMembers = (end: number): Uint8Array => {
      const out = new Uint8Array(verifyGzipMembers(bytes, end));
      pushChunks(new Gunzip(createChunkWriter(out)), bytes.subarray(0, end));
      return out;
    };
    // Strip trailing zero padding. This also strips zeros that belong to the last member: up to 3 bytes of its size
    // field, or 8 or 9 bytes if the member is empty.
    let end = bytes.length;
    while (bytes[end - 1] === 0) end--;
    const emptyMemberEnd = bytes[end - 1] === 0xff ? end + 8 : end + 9;
    try {
      return inflateMembers(end);
    } catch (error) {
      if (error instanceof FileError || emptyMemberEnd > bytes.length) throw error;
      return inflateMembers(emptyMemberEnd);
    }
  });
}

/** Returns a callback that appends chunks to `out`, and throws a RangeError on overflow. */
function createChunkWriter(out: Uint8Array): (chunk: Uint8Array) => void {
  let byteCount = 0;
  return (chunk) => {
    out.set(chunk, byteCount);
    byteCount += chunk.length;
  };
}

interface ZipEntry {
  name: string;
  /** The compression method: 0 is stored, and 8 is deflate. */
  method: number;
  isEncrypted: boolean;
  checksum: number;
  size: number;
  compressed: Uint8Array;
}

function* readZipEntries(bytes: Uint8Array): Generator<ZipEntry> {
  const view = toDataView(bytes);
  const [readUint16, readUint32] = [
    (offset: number) => view.getUint16(offset, true),
    (offset: number) => view.getUint32(offset, true),
  ];
  let end = bytes.length - 22;
  while (end >= 0 && readUint32(end) !== 0x06054b50) end--;
  if (end < 0) throw new Error("no end of central directory record");
  const readUint64 = (offset: number): number => Number(view.getBigUint64(offset, true));
  const zip64RecordOffset = end >= 20 && readUint32(end - 20) === 0x07064b50 ? readUint64(end - 12) : undefined;
  let [entryCount, offset] =
    zip64RecordOffset === undefined
      ? [readUint16(end + 10), readUint32(end + 16)]
      : [readUint64(zip64RecordOffset + 32), readUint64(zip64RecordOffset + 48)];
  for (; entryCount > 0; entryCount--) {
    if (readUint32(offset) !== 0x02014b50) throw new Error(`invalid central directory signature at byte ${offset}`);
    const name = new TextDecoder().decode(bytes.subarray(offset + 46, offset + 46 + readUint16(offset + 28)));
    // In ZIP64, each field equal to 0xffffffff is stored as 64 bits, in this order, in the extra field with tag 1.
    const fields = [readUint32(offset + 24), readUint32(offset + 20), readUint32(offset + 42)];
    const extraFieldsStart = offset + 46 + readUint16(offset + 28);
    for (
      let extraOffset = extraFieldsStart;
      extraOffset + 4 <= extraFieldsStart + readUint16(offset + 30);
      extraOffset += 4 + readUint16(extraOffset + 2)
    )
      for (let k = 0, wideFieldCount = 0; k < 3 && readUint16(extraOffset) === 1; k++)
        if (fields[k] === 0xffffffff) fields[k] = readUint64(extraOffset + 4 + 8 * wideFieldCount++);
    const [size, compressedSize, localHeaderOffset] = fields;
    const dataOffset = localHeaderOffset + 30 + readUint16(localHeaderOffset + 26) + readUint16(localHeaderOffset + 28);
    const compressed = bytes.subarray(dataOffset, dataOffset + compressedSize);
    yield {
      name,
      method: readUint16(offset + 10),
      isEncrypted: (readUint16(offset + 8) & 1) === 1,
      checksum: readUint32(offset + 16) | 0,
      size,
      compressed,
    };
    offset += 46 + readUint16(offset + 28) + readUint16(offset + 30) + readUint16(offset + 32);
  }
}

export const listZipEntryNames = (bytes: Uint8Array): string[] =>
  wrapArchiveErrors("zip", () => Array.from(readZipEntries(bytes), ({ name }) => name));

/** Returns [name, content] for each ZIP entry whose name satisfies `predicate`, with checksums verified. */
export function extractZipEntries(bytes: Uint8Array, predicate: (name: string) => boolean): [string, Uint8Array][] {
  return wrapArchiveErrors("zip", () => {
    const selectedEntries = [...readZipEntries(bytes)].filter(({ name }) => predicate(name));
    checkDecompressedSize(selectedEntries.reduce((total, { size }) => total + size, 0));
    return selectedEntries.map(({ name, method, isEncrypted, checksum, size, compressed }): [string, Uint8Array] => {
      const isDeflated = method === 8;
      if (isEncrypted) throwFileError(`${name} is encrypted; extract it first`);
      if (method !== 0 && !isDeflated)
        throwFileError(
          `${name} uses ZIP compression method ${method}, but only deflate is supported; extract it first`,
        );
      // The maximum compression ratio of deflate is 1032.
      if (size > 1032 * compressed.length)
        throw new Error(`${name} declares ${size} bytes, but has only ${compressed.length} compressed bytes`);
      const content = isDeflated ? new Uint8Array(size) : compressed;
      if (isDeflated) pushChunks(new Inflate(createChunkWriter(content)), compressed);
      if (CRC32.buf(content) !== checksum) throw new Error(`checksum mismatch in ${name}`);
      return [name, content];
    });
  });
}
