// What every file of the addon shares: errors, descriptors, and calls off the event loop.
#pragma once

#include <linux/bpf.h>
#include <napi.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <functional>
#include <string>
#include <utility>
#include <vector>

constexpr auto kNetfilterAttach = static_cast<bpf_attach_type>(45);

using Bytes = std::vector<uint8_t>;

// Reaches JavaScript as an Error with `errno`, `code`, `syscall` and perhaps `log`.
struct Failure {
	int error;
	std::string call;
	std::string log = "";
};

// libbpf and libc both return a negative number and set errno.
template <typename Result> Result Check(Result result, const char *call)
{
	if (result < 0)
		throw Failure{ errno, call };
	return result;
}

class Descriptor {
public:
	explicit Descriptor(int fd) : fd_(fd) {}
	Descriptor(const Descriptor &) = delete;
	Descriptor &operator=(const Descriptor &) = delete;
	~Descriptor()
	{
		if (fd_ >= 0)
			close(fd_);
	}
	int Get() const { return fd_; }
	int Release() { return std::exchange(fd_, -1); }

private:
	int fd_;
};

// A Buffer's memory, which a worker thread may use: Defer keeps the arguments alive.
struct View {
	explicit View(const Napi::Value &value)
		: data(value.As<Napi::Uint8Array>().Data()),
		  size(value.As<Napi::Uint8Array>().ByteLength())
	{
	}
	uint8_t *data;
	size_t size;
};

inline int Int(const Napi::Value &value)
{
	return value.As<Napi::Number>().Int32Value();
}

inline uint32_t Unsigned(const Napi::Value &value)
{
	return value.As<Napi::Number>().Uint32Value();
}

inline std::string Text(const Napi::Value &value)
{
	return value.As<Napi::String>().Utf8Value();
}

inline Napi::Value ToBuffer(Napi::Env env, const Bytes &bytes)
{
	return Napi::Buffer<uint8_t>::Copy(env, bytes.data(), bytes.size());
}

// Work runs on the thread pool and returns a Finish, which builds the result on the event loop.
using Finish = std::function<Napi::Value(Napi::Env)>;
Napi::Value Defer(const Napi::CallbackInfo &call, std::function<Finish()> work);
Finish Nothing();
Finish Number(double value);

using Function = Napi::Value (*)(const Napi::CallbackInfo &);
void Export(Napi::Object exports, const char *name, Function function);

void ExportBtf(Napi::Object exports);
void ExportLinks(Napi::Object exports);
void ExportMaps(Napi::Object exports);
void ExportNetlink(Napi::Object exports);
void ExportObjects(Napi::Object exports);
void ExportPrograms(Napi::Object exports);
void ExportRings(Napi::Object exports);
