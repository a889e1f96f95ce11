"""A Milvus server on the loopback address, which stands before milvus-lite."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import grpc
from pymilvus.grpc_gen import common_pb2, milvus_pb2


class Gate(grpc.GenericRpcHandler):
    def __init__(self, behind):
        self.behind, self.failures, self.databases = grpc.insecure_channel(behind), {}, set()

    def service(self, details):
        def answer(request, context):
            name = details.method.rpartition("/")[2]
            self.databases.add(dict(details.invocation_metadata).get("dbname"))
            if name in self.failures:
                context.abort(self.failures[name], "as the test asked")
            if name == "GetLoadState":
                state = common_pb2.LoadStateLoaded
                return milvus_pb2.GetLoadStateResponse(state=state).SerializeToString()
            try:
                return self.behind.unary_unary(details.method)(request)
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())

        return grpc.unary_unary_rpc_method_handler(answer)


@contextlib.contextmanager
def serving(file):
    from milvus_lite.server_manager import server_manager_instance as servers

    gate = Gate(servers.start_and_get_uri(str(file)))
    server = grpc.server(ThreadPoolExecutor(4), [gate])
    gate.host = f"milvus://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        yield gate
    finally:
        server.stop(0).wait()
