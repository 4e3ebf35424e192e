// Netlink as bytes in and bytes out. Messages are built and read in TypeScript.
#include "addon.h"

#include <linux/netlink.h>
#include <sys/socket.h>
#include <uv.h>

namespace {

constexpr size_t kDatagramSize = 64 << 10;

// Appends a datagram's messages to `answer`. True once the dump is complete.
bool Collect(const uint8_t *datagram, int size, Bytes &answer)
{
	for (auto *message = reinterpret_cast<const nlmsghdr *>(datagram); NLMSG_OK(message, size);
	     message = NLMSG_NEXT(message, size)) {
		auto *start = reinterpret_cast<const uint8_t *>(message);

		// The table changed during the dump, so rows may be missing.
		if (message->nlmsg_flags & NLM_F_DUMP_INTR)
			throw Failure{ EINTR, "netlink dump" };
		if (message->nlmsg_type == NLMSG_DONE || message->nlmsg_type == NLMSG_ERROR) {
			if (int error = *static_cast<const int *>(NLMSG_DATA(message)); error < 0)
				throw Failure{ -error, "netlink dump" };
			return true;
		}
		answer.insert(answer.end(), start, start + message->nlmsg_len);
		answer.resize(NLMSG_ALIGN(answer.size()));
	}
	return false;
}

void Enable(int socket, int option)
{
	int on = 1;

	Check(setsockopt(socket, SOL_NETLINK, option, &on, sizeof(on)), "netlink option");
}

Napi::Value NetlinkDump(const Napi::CallbackInfo &call)
{
	return Defer(call, [protocol = Int(call[0]), request = View(call[1])]() -> Finish {
		Descriptor fd(
			Check(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol), "socket"));
		Bytes answer, datagram(kDatagramSize);
		ssize_t size;

		// Without this the kernel ignores a dump's attributes.
		Enable(fd.Get(), NETLINK_GET_STRICT_CHK);
		Check(send(fd.Get(), request.data, request.size, 0), "netlink send");
		do
			size = Check(recv(fd.Get(), datagram.data(), datagram.size(), 0),
				     "netlink receive");
		while (!Collect(datagram.data(), size, answer));
		return [answer = std::move(answer)](Napi::Env env) {
			return ToBuffer(env, answer);
		};
	});
}

struct Watch {
	Watch(int socket, Napi::Function function)
		: fd(socket), callback(Napi::Persistent(function))
	{
	}
	Descriptor fd;
	Napi::FunctionReference callback;
	uv_poll_t poll;
};

void OnReadable(uv_poll_t *poll, int status, int)
{
	auto *watch = static_cast<Watch *>(poll->data);
	Napi::Env env = watch->callback.Env();
	Napi::HandleScope scope(env);
	char discarded;

	// Only the fact of a change is passed on, so an overflow (ENOBUFS) loses nothing.
	for (int i = 0; i < 4096; i++)
		if (recv(watch->fd.Get(), &discarded, 1, MSG_DONTWAIT) < 0 && errno != ENOBUFS)
			break;
	// libuv stops polling after an error.
	if (status < 0)
		uv_poll_start(poll, UV_READABLE, OnReadable);
	try {
		watch->callback.MakeCallback(env.Global(), {});
	} catch (const Napi::Error &error) {
		napi_fatal_exception(env, error.Value());
	}
}

Napi::Value NetlinkWatch(const Napi::CallbackInfo &call)
{
	Descriptor fd(Check(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE), "socket"));
	sockaddr_nl address = { AF_NETLINK, 0, 0, Unsigned(call[0]) };
	uv_loop_t *loop;

	Check(bind(fd.Get(), reinterpret_cast<sockaddr *>(&address), sizeof(address)), "bind");
	try {
		Enable(fd.Get(), NETLINK_LISTEN_ALL_NSID);
	} catch (const Failure &failure) {
		// The option needs CAP_NET_BROADCAST. Without it, callers rely on rescans.
		if (failure.error != EPERM)
			throw;
	}

	auto *watch = new Watch(fd.Release(), call[1].As<Napi::Function>());
	napi_get_uv_event_loop(call.Env(), &loop);
	uv_poll_init(loop, &watch->poll, watch->fd.Get());
	watch->poll.data = watch;
	uv_poll_start(&watch->poll, UV_READABLE, OnReadable);

	return Napi::Function::New(call.Env(), [watch](const Napi::CallbackInfo &) mutable {
		if (auto *open = std::exchange(watch, nullptr))
			uv_close(reinterpret_cast<uv_handle_t *>(&open->poll),
				 [](uv_handle_t *handle) {
					 delete static_cast<Watch *>(handle->data);
				 });
	});
}

} // namespace

void ExportNetlink(Napi::Object exports)
{
	Export(exports, "netlinkDump", NetlinkDump);
	Export(exports, "netlinkWatch", NetlinkWatch);
}
