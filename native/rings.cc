// Ring buffers, which programs write and one reader polls.
#include "addon.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include <memory>

namespace {

// The limit for one call, because programs may write as fast as the reader consumes.
constexpr size_t kMostBytes = 4 << 20;

struct Reader {
	std::unique_ptr<ring_buffer, decltype(&ring_buffer__free)> ring{ nullptr,
									 ring_buffer__free };
	Bytes records;
};

int Take(void *context, void *data, size_t size)
{
	Bytes &records = static_cast<Reader *>(context)->records;
	auto *bytes = static_cast<const uint8_t *>(data);

	records.insert(records.end(), bytes, bytes + size);
	return records.size() < kMostBytes ? 0 : -EAGAIN;
}

Napi::Value CreateRing(const Napi::CallbackInfo &call)
{
	int fd = bpf_map_create(BPF_MAP_TYPE_RINGBUF, Text(call[0]).c_str(), 0, 0,
				Unsigned(call[1]), nullptr);

	return Napi::Number::New(call.Env(), Check(fd, "BPF_MAP_CREATE"));
}

Napi::Value RingReader(const Napi::CallbackInfo &call)
{
	auto reader = std::make_shared<Reader>();

	reader->ring.reset(ring_buffer__new(Int(call[0]), Take, reader.get(), nullptr));
	if (!reader->ring)
		throw Failure{ errno, "mapping a ring buffer" };
	return Napi::Function::New(call.Env(), [reader](const Napi::CallbackInfo &read) {
		reader->records.clear();
		// The only possible error is Take's -EAGAIN, at the limit.
		ring_buffer__consume(reader->ring.get());
		return ToBuffer(read.Env(), reader->records);
	});
}

} // namespace

void ExportRings(Napi::Object exports)
{
	Export(exports, "createRing", CreateRing);
	Export(exports, "ringReader", RingReader);
}
