const { createPrivateKey, generateKeyPairSync, randomUUID } = require("node:crypto");
const { text } = require("node:stream/consumers");
const { Provider } = require("oidc-provider");

const [port, redirect, extra] = process.argv.slice(2);
const alice = {
  sub: "alice-0001",
  preferred_username: "alice",
  name: "Alice Ångström & Co",
  email: "alice@example.org",
  email_verified: true,
  groups: ["staff", "gold"],
};
// By way of PEM, since Node 20 can hang when it exports a key that it has just made.
const pem = {
  privateKeyEncoding: { type: "pkcs8", format: "pem" },
  publicKeyEncoding: { type: "spki", format: "pem" },
};
const key = (type, options) =>
  createPrivateKey(generateKeyPairSync(type, { ...options, ...pem }).privateKey).export({ format: "jwk" });

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [{
    client_id: "lab",
    client_secret: "lab-secret",
    redirect_uris: [redirect],
    post_logout_redirect_uris: [new URL("/", redirect).href],
    grant_types: ["authorization_code", "refresh_token"],
    ...JSON.parse(extra),
  }],
  jwks: { keys: [key("rsa", { modulusLength: 2048 }), key("ec", { namedCurve: "P-256" }), key("ed25519")] },
  cookies: { keys: [randomUUID()] },
  claims: { profile: ["name", "preferred_username", "groups"], email: ["email", "email_verified"] },
  findAccount: (_, id) => (id === alice.sub ? { accountId: id, claims: () => alice } : undefined),
  pkce: { required: () => true },
  features: {
    devInteractions: { enabled: false },
    introspection: { enabled: true },
    revocation: { enabled: true },
  },
});
for (const event of ["server_error", "authorization.error", "grant.error"]) {
  provider.on(event, (_, error) => console.log(event, error.message, error.error_detail ?? error.cause ?? ""));
}

// Its own page would load a web font.
provider.use(async (ctx, next) => {
  await next();
  if (typeof ctx.body === "string") ctx.body = ctx.body.replace(/@import [^;]*;/g, "");
});

// The library leaves login and consent to us: one form, and consent to all that is asked.
provider.use(async (ctx, next) => {
  if (!ctx.path.startsWith("/interaction/")) return next();
  const { prompt, params } = await provider.interactionDetails(ctx.req, ctx.res);
  const finish = async (result) => ctx.redirect(await provider.interactionResult(ctx.req, ctx.res, result));
  if (prompt.name === "consent") {
    const grant = new provider.Grant({ accountId: alice.sub, clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    return finish({ consent: { grantId: await grant.save() } });
  }
  const form = new URLSearchParams(await text(ctx.req));
  if (form.get("username") === "alice" && form.get("password") === "wonderland") {
    return finish({ login: { accountId: alice.sub } });
  }
  ctx.type = "html";
  ctx.body = '<form method="post"><input name="username"><input name="password" type="password"><button>Log in</button></form>';
});
provider.listen(Number(port), "127.0.0.1");
