"""Django's own admin site with remote-user login, mounted at /. Usage: django_admin.py PORT"""

import sys

import django
from django.conf import settings
from django.contrib import admin
from django.core.management import call_command
from django.core.servers.basehttp import run
from django.core.wsgi import get_wsgi_application
from django.urls import path

CONTRIB = ["admin", "auth", "contenttypes", "sessions", "messages"]
settings.configure(
    SECRET_KEY="for this test only",
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    USE_TZ=True,
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "django.sqlite"}},
    INSTALLED_APPS=[f"django.contrib.{name}" for name in CONTRIB],
    AUTHENTICATION_BACKENDS=["django.contrib.auth.backends.RemoteUserBackend"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.auth.middleware.PersistentRemoteUserMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[{
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {"context_processors": [
            "django.template.context_processors.request",
            "django.contrib.auth.context_processors.auth",
            "django.contrib.messages.context_processors.messages",
        ]},
    }],
)
django.setup()
urlpatterns = [path("admin/", admin.site.urls)]
call_command("migrate", verbosity=0)
for name in "alice", "bob":
    django.contrib.auth.get_user_model().objects.create_superuser(name)
application = get_wsgi_application()


def server(environ, start_response):
    """Does what Apache or uWSGI is set up to do: pass the header on as REMOTE_USER."""
    if "HTTP_X_REMOTE_USER" in environ:
        environ["REMOTE_USER"] = environ["HTTP_X_REMOTE_USER"]
    return application(environ, start_response)


run("127.0.0.1", int(sys.argv[1]), server, threading=True)
